# Read by Zensical.
site_name: learnenv_jax
site_description: Regulatory circuits that learn the statistics of their environment
use_directory_urls: false
exclude_docs: theme/*.py
extra_css: [theme/extra.css]

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - attr_list
  - docs.theme.equations:Equations
  - docs.theme.reference:CommandHelp
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warnings: false}
            docstring_section_style: list
            extensions: [docs.theme.reference:ModelSignatures]
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Install and first result: index.md
      - tutorial.md
      - figures.md
      - extending.md
      - reactions.md
      - trust.md
  - Guides:
      - compare.md
      - analysis.md
      - data.md
      - fitting.md
      - hardware.md
  - In depth:
      - sweeps.md
      - solvers.md
      - gradients.md
      - plots.md
      - command-line.md
      - reading-files.md
      - files.md
      - accelerators.md
      - clusters.md
      - error-bars.md
  - The model:
      - model.md
      - theory.md
      - beyond.md
  - Reference:
      - reference/running.md
      - reference/models.md
      - reference/theory.md
      - reference/plots.md
      - reference/commands.md
      - glossary.md
      - performance.md
      - cache.md
      - changelog.md
      - architecture.md
