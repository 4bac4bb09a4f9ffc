// The page is one JSON module, written by tools/build-console.js, so that a bundler carries it with the server.
"use strict";

exports.builtPage = () => require("./page.json");
