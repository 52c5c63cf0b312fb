site_name: jaxsem
site_description: Structural equation models on JAX, with lavaan's syntax and numbers
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  anchors: warn
exclude_docs: |
  tools/*.py
  __pycache__/
extra_css: [tools/site.css]
watch: [README.md, CONTRIBUTING.md, jaxsem]
# The hooks make the navigation from the README's tables of pages.
hooks: [docs/tools/site_hooks.py]

theme:
  name: material
  # Web fonts would come from another host.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: google
            docstring_section_style: list
            extensions: ["docs/tools/site_hooks.py:FencedExamples"]
            heading_level: 3
            members_order: source
            line_length: 90
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: output
          class: output
          format: !!python/name:pymdownx.superfences.fence_code_format
  - pymdownx.arithmatex:
      generic: true
