name: jaxbid
display_name: jaxbid
categories: [Image Processing]
contributions:
  commands:
    - id: jaxbid.deconvolve
      title: Deconvolve an image layer
      python_name: jaxbid.napari.widget:Deconvolver
    - id: jaxbid.shaken_portrait
      title: Open a shaken portrait
      python_name: jaxbid.napari.conversion:shaken_portrait
  widgets:
    - command: jaxbid.deconvolve
      display_name: Deconvolve
  sample_data:
    - command: jaxbid.shaken_portrait
      key: portrait
      display_name: Shaken portrait
