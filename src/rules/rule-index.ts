import type { CompiledFilter } from "./filter.js";

export function indexFilters(
  filters: readonly CompiledFilter[],
  firstOnly: boolean,
): (payload: unknown) => number[] {
  return (payload) =>
    filters.flatMap((filter, at) => (filter.test(payload) ? [at] : [])).slice(0, firstOnly ? 1 : undefined);
}
