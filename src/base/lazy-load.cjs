// Ways to load a module that must reach Node and bundlers exactly as written. Both builds copy this file as it is.
"use strict";

// A CommonJS file can load a package lazily and synchronously in a way that bundlers follow. An ES module
// cannot.
exports.requireRe2 = () => require("re2js");
exports.requireOpenTelemetry = () => require("@opentelemetry/api");

// These two functions load paths that are known only at run time, so bundlers must leave them alone.
exports.nativeImport = (url) => import(/* webpackIgnore: true */ /* @vite-ignore */ url);

// A bundle in ES module format has no __filename.
exports.nativeRequire = (from = typeof __filename === "string" ? __filename : process.argv[1]) =>
  require("node:module").createRequire(from);
