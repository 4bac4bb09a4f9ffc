export { maskLetter } from "../redaction/letter.js";
