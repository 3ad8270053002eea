# `make docs` builds the manual into build/site. docs/hooks.py adds what is not a file of docs/.
site_name: ampx
site_description: Batched spike-and-slab sparse recovery by Adaptive Matching Pursuit
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages open from a disk, without a server
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme would fetch its fonts, and the site loads nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    primary: blue grey
    accent: deep orange

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
