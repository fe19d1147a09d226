site_name: gq_jax
site_description: True bounds on inverse quadratic forms in JAX, and what they make possible
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: site/hooks.py
extra_css: [site/style.css]
validation:
  links:
    anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
  palette:
    primary: white
    accent: blue

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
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
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              # Options that go together share an entry. tests/test_manual.py checks the names.
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false

nav:
  - Home: index.md
  - Start:
      - choosing.md
      - certified.md
      - terms.md
  - Guides:
      - bounds.md
      - spatial-models.md
      - laplace.md
      - gaussian-processes.md
      - subsets.md
      - graphs.md
  - In depth:
      - operators.md
      - questions.md
      - preconditioning.md
      - derivatives.md
      - sampling.md
      - selection.md
      - devices.md
      - services.md
      - limits.md
  - reference.md
  - upgrading.md
  - Speed:
      - performance.md
      - results.md
  - Background:
      - proof.md
      - paper.md
      - architecture.md
      - contributing.md
