export function requireRe2(): typeof import("re2js");
export function requireOpenTelemetry(): typeof import("@opentelemetry/api");

/** Node's own `import()`, which the CommonJS build does not turn into `require`. */
export function nativeImport(url: string): Promise<unknown>;

/** The `require` of the file `from`. Default: that of this package, which finds its dependencies. */
export function nativeRequire(from?: string): NodeJS.Require;
