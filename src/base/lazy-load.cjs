// Ways to load a module that must reach Node and bundlers exactly as written. Both builds copy this file as it is.
"use strict";

// An ES module cannot load a package both lazily and synchronously in a way that bundlers follow. This can.
exports.requireRe2 = () => require("re2js");
exports.requireOpenTelemetry = () => require("@opentelemetry/api");

// The next two load what is known only at run time, and bundlers leave them alone.
exports.nativeImport = (url) => import(/* webpackIgnore: true */ /* @vite-ignore */ url);

// A bundle in ES module format has no __filename.
exports.nativeRequire = (from = typeof __filename === "string" ? __filename : process.argv[1]) =>
  require("node:module").createRequire(from);
