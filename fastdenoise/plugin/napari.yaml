name: fastdenoise
display_name: fastdenoise
categories: ["Image Processing"]
contributions:
  commands:
    - id: fastdenoise.panel
      title: Denoise with a live preview
      python_name: fastdenoise.plugin.panel:Panel
  widgets:
    - command: fastdenoise.panel
      display_name: fastdenoise
