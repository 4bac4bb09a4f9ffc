import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import ts from "typescript-eslint";

// Each folder of src/ and the folders it may import. docs/architecture.md draws the same picture.
const foundation = ["base", "records"];
const pure = [...foundation, "define", "decode", "rules"];
const core = [...pure, "registry", "redaction", "transports", "sending"];
const runtime = [...core, "dispatch", "telemetry"];
const layers = {
  base: [],
  records: ["base"],
  rules: ["base"],
  telemetry: [...foundation, "redaction"],
  transports: foundation,
  define: [...foundation, "rules"],
  decode: [...foundation, "define"],
  registry: pure,
  redaction: [...pure, "registry"],
  sending: [...pure, "registry", "transports"],
  dispatch: [...pure, "registry", "redaction", "sending"],
  "dead-letters": runtime,
  databases: ["base"],
  outbox: [...runtime, "databases", "dead-letters"],
  throttles: runtime,
  worker: [...runtime, "throttles", "dead-letters", "outbox"],
  testing: [...pure, "registry", "sending", "dispatch", "dead-letters"],
  operations: [...runtime, "dead-letters", "worker"],
  room: [...runtime, "operations", "dead-letters", "outbox", "worker"],
  console: [...runtime, "operations", "dead-letters", "room"],
};
const folders = [...Object.keys(layers), "cli"];

const forbid = (files, regex, message) => ({
  files,
  rules: { "no-restricted-imports": ["error", { patterns: [{ regex, message }] }] },
});

export default defineConfig(
  { ignores: ["**/dist", ".cache", ".postroom", "test/fixtures"] },
  js.configs.recommended,
  ts.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ["**/*.cjs"], rules: { "@typescript-eslint/no-require-imports": "off" } },
  {
    files: ["{src,handlers,scripts}/**/*.{ts,tsx}"],
    ignores: ["**/*.test.ts"],
    extends: [ts.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
      "@typescript-eslint/no-confusing-void-expression": ["error", { ignoreArrowShorthand: true }],
      "@typescript-eslint/no-unnecessary-condition": ["error", { allowConstantLoopConditions: true }],
    },
  },
  Object.entries(layers).map(([folder, allowed]) => {
    const others = folders.filter((name) => name !== folder && !allowed.includes(name));
    const message = `src/${folder} may import only: ${allowed.join(", ") || "packages"}.`;
    return forbid([`src/${folder}/**`], `^(\\.\\./)+(${others.join("|")})/`, message);
  }),
  forbid(["{handlers,scripts}/**"], "/src/", 'Examples use the public API: import from "postroom".'),
);
