site_name: panelpipe
site_description: Score tests for spatial, temporal and network dependence
use_directory_urls: false
extra_css: [style.css]
hooks: [tools/site_pages.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, search.highlight]

# The hooks add the README, docs/examples, the reference and any page that is not listed here.
nav:
  - Home: index.md
  - tutorial.md
  - Testing and fitting: [diagnose.md, fit.md, choosing.md, reports.md, api.md, equivalents.md]
  - Inputs: [inputs.md, weights.md, formulas.md, store.md]
  - Running at scale: [pipelines.md, clusters.md, performance.md]
  - Simulation: [simulation.md, evidence.md]
  - Methods:
      - methods/score-test.md
      - methods/general.md
      - methods/dynamic.md
      - methods/short.md
      - methods/static.md
      - methods/network.md
      - methods/traces.md
  - Development: [contributing.md, architecture.md]

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site_docstrings.py]
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^(compact_ids|in_order|places|unlisted)$"]
            heading_level: 1
            inherited_members: true
            separate_signature: true
            show_root_heading: true
            show_source: false
