// The type checker finds undefined names, and knows those of the browser and of Node.
module.exports = [require("@eslint/js").configs.recommended, { rules: { "no-undef": "off" } }];
