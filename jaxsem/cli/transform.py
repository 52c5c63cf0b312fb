"""`jaxsem transform`."""

import argparse

import jaxsem as js
from jaxsem.atomic import write_atomically
from jaxsem.cli import console
from jaxsem.cli.arguments import add_list, add_read_flags, add_switch, moment_estimator, read_options, split
from jaxsem.cli.outputs import check_outputs, suffix_of

PURPOSE = "pull in the outlying rows of a data file, by the robust transformation"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="CSV, TSV, text, Excel, SPSS, Stata, SAS, R or Parquet")
    parser.add_argument("--moments", metavar="METHOD", help="huber:ALPHA, t:DF or t:DF,DF,...; by default huber:0.05")
    add_list(parser, "--variables", "NAME", "the columns to transform; by default all numeric ones, an id included")
    parser.add_argument("--group", metavar="COLUMN", help="transform each group on its own")
    add_switch(parser, "--keep-location", "add the robust means back; otherwise each group is centred")
    parser.add_argument("-o", "--output", metavar="FILE", help="the CSV file to write; by default standard output")
    add_read_flags(parser)


def execute(arguments: argparse.Namespace, warnings: console.Warnings) -> int:
    output = None if arguments.output == "-" else arguments.output
    if output is not None:
        check_outputs({"output": output}, [arguments.data])
        if suffix_of(output) not in (".csv", ".txt", ".dat", ""):
            raise js.JaxsemError(f"--output writes CSV, which '{output}' would hide. End the name in .csv.")
    frame = js.robust_transform(
        arguments.data,
        None if arguments.moments is None else moment_estimator(arguments.moments),
        variables=None if arguments.variables is None else split(arguments.variables),
        group=arguments.group,
        keep_location=arguments.keep_location,
        **read_options(arguments),
    )
    # Row names identify the cases, even where they are numbers.
    has_row_names = frame.index.name is not None or frame.index.tolist() != list(range(len(frame)))
    text = js.export_table(frame, format="csv", index=has_row_names)
    if output is None:
        console.show_data(text)
    else:
        write_atomically(output, text)
    return 0
