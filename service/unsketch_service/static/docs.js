// Without `validatorUrl: null`, Swagger UI would send the document to a service on the internet.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#swagger", validatorUrl: null });
