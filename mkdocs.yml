site_name: perpax
site_description: Complementarity problems and variational inequalities on JAX
exclude_docs: "*.py*"
extra_css: [style.css]
hooks: [docs/typeset.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            extensions: [docs/signatures.py]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - solvers.md
      - definitions.md
      - worked.md
      - gallery.md
  - Solving:
      - solving.md
      - variational.md
      - contact.md
      - error.md
      - derivatives.md
      - files.md
      - troubleshooting.md
  - Methods:
      - methods/README.md
      - Auto and Mehrotra: methods/auto.md
      - PredictorCorrector: methods/predictor-corrector.md
      - KernelWeighted: methods/kernel-weighted.md
      - FullNewton: methods/full-newton.md
      - WideNeighborhood: methods/wide-neighborhood.md
      - CompositeNewton: methods/composite-newton.md
      - methods/custom.md
  - Studies:
      - sweeps.md
      - matrices.md
  - Reference:
      - reference.md
      - backends.md
      - benchmarks.md
      - architecture.md
