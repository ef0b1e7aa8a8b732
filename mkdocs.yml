site_name: jaxsas
site_description: Fast, batched multi-objective evolutionary optimization in JAX
site_dir: build/site
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: site/*.py*
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
watch: [README.md, examples, jaxsas]

theme:
  name: material
  font: false  # nothing is loaded from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            force_inspection: true  # settings show their defaults, not the calls that declare them
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Three paths:
      - studies.md
      - large-populations.md
      - building-blocks.md
  - Solving problems:
      - A first design problem: guide.md
      - problems.md
      - variables.md
      - costly.md
      - policy-search.md
      - gradients.md
      - command.md
      - devices.md
      - examples.md
  - Methods:
      - sas-plus.md
      - proposers.md
      - moead-sas.md
      - algorithms.md
      - benchmarks.md
      - indicators.md
      - evidence.md
  - Reference:
      - Overview: api.md
      - reference/problems.md
      - reference/running.md
      - reference/results.md
      - reference/algorithms.md
      - reference/proposers.md
      - reference/operators.md
      - reference/studies.md
      - files.md
  - Development:
      - architecture.md
      - contributing.md
