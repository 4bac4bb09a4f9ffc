// BullMQ ships types only beside its ES modules, which Node cannot load.
declare module "bullmq/dist/cjs/scripts/index.js" {
  const scripts: typeof import("bullmq/dist/esm/scripts/index.js");
  export default scripts;
}
