---
catchment_middleware_port: 8052
# Any other settings, by section: {settings: {timeout: 10}}
catchment_middleware_settings: {}
