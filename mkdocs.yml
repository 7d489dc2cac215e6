site_name: jaxbid
site_description: Bayesian blind deconvolution on JAX

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/photograph.md
      - tutorials/stack.md
      - tutorials/star-field.md
      - tutorials/new-prior.md
  - How to restore images:
      - how-to/photographs.md
      - how-to/reports.md
      - how-to/bursts.md
      - how-to/microscopy-and-astronomy.md
      - how-to/psfs.md
      - how-to/error-bars.md
      - how-to/batches.md
      - how-to/large-data.md
      - how-to/napari.md
      - how-to/xarray.md
      - how-to/migrating.md
      - how-to/troubleshooting.md
  - How to build models:
      - how-to/priors.md
      - how-to/learned-priors.md
      - how-to/forward-models.md
      - how-to/fitting.md
      - how-to/sweeps.md
      - how-to/evidence.md
      - how-to/extending.md
  - Reference:
      - reference/command-line.md
      - reference/api.md
      - reference/files.md
      - reference/psfs.md
      - reference/psf-grids.md
      - reference/presets.md
      - reference/compilation.md
  - Explanation:
      - explanation/deconvolution.md
      - explanation/blind.md
      - explanation/restoration.md
      - explanation/bursts.md
      - explanation/uncertainty.md
      - explanation/engine.md
      - explanation/architecture.md
  - Benchmarks:
      - benchmarks/quality.md
      - benchmarks/speed.md
      - benchmarks/instruments.md
      - benchmarks/engine.md
      - benchmarks/papers.md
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
