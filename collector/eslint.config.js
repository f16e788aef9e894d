import js from "@eslint/js";

export default [
  { ignores: ["assets/vendor/"] },
  js.configs.recommended,
  {
    rules: {
      // The type check knows the browser's globals, and finds undefined names.
      "no-undef": "off",
      eqeqeq: "error",
      "no-var": "error",
      "prefer-const": "error",
      "no-eval": "error",
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
          property,
          message: "Text from packets must stay text: use textContent or append.",
        })),
      ],
    },
  },
];
