/** The files of the console's page by name, in base64. Throws if the page has not been built. */
export function builtPage(): Record<string, string>;
