site_name: jaxbid
site_description: Bayesian blind deconvolution on JAX

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - Restoring:
      - photographs.md
      - bursts.md
      - microscopy-and-astronomy.md
      - psfs.md
      - psf-grids.md
      - troubleshooting.md
      - command-line.md
      - files.md
      - large-data.md
      - migrating.md
  - Modelling:
      - models.md
      - transforms.md
      - blind.md
      - forward-models.md
      - learned-priors.md
      - sweeps.md
      - evidence.md
      - saving.md
      - uncertainty.md
      - architecture.md
  - Results:
      - papers.md
      - quality.md
      - speed.md
  - Reference:
      - api.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Equinox makes its modules dataclasses at run time, so their signatures are not in the source.
            force_inspection: true
            docstring_options:
              ignore_init_summary: true
              warn_missing_types: false
              warn_unknown_params: false
            heading_level: 3
            members: [render, extent, support, free_energy, variance, init, solve, stage, of]
            inherited_members: [render, extent]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
