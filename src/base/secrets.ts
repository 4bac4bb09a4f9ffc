/** `text` with the password of every URL in it masked. */
export function hidePasswords(text: string): string {
  return text
    .replace(/(:\/\/[^\s:/@]{0,256}:)\S{0,1024}@/g, "$1***@")
    .replace(/([?&](?:\w{0,32}password|token|secret)=)[^&\s"]*/gi, "$1***");
}
