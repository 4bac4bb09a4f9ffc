// Compares the built package's types with the reports in api/. With --write it rewrites them.
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { Extractor, ExtractorConfig } from "@microsoft/api-extractor";

const ENTRIES = Object.entries(JSON.parse(readFileSync("package.json", "utf8")).exports)
  .filter(([, conditions]) => conditions.import)
  .map(([path, conditions]) => [path.replace(".", "postroom").replace("/", "-"), conditions.import.types]);
const silent = { default: { logLevel: "none" } };

for (const [reportFileName, entry] of ENTRIES) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve("package.json"),
    configObject: {
      projectFolder: resolve("."),
      mainEntryPointFilePath: resolve(entry),
      newlineKind: "lf",
      compiler: {
        overrideTsconfig: { compilerOptions: { module: "nodenext", skipLibCheck: true }, files: [entry] },
      },
      apiReport: {
        enabled: true,
        reportFileName,
        reportFolder: resolve("api"),
        reportTempFolder: resolve(".cache/api"),
        // A type that is not exported by name still fixes the fields that users see.
        includeForgottenExports: true,
      },
      messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
    },
  });
  const localBuild = process.argv.includes("--write");
  const { apiReportChanged, errorCount } = Extractor.invoke(config, {
    localBuild,
    printApiReportDiff: !localBuild,
  });
  if (errorCount > 0 || (apiReportChanged && !localBuild)) {
    console.error(
      `api/${reportFileName}.api.md is out of date. If the change breaks no one, run \`npm run api\`.`,
    );
    process.exitCode = 1;
  }
}
