// Bytes, base64url and JSON. No number is rounded on its way through.

export const utf8 = (text) => new TextEncoder().encode(text);
export const textOf = (bytes) => new TextDecoder("utf-8", { fatal: true }).decode(bytes);
export const sha256 = async (bytes) => new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
export const randomBytes = (count) => crypto.getRandomValues(new Uint8Array(count));
export const newId = () => b64(randomBytes(16));
export const now = () => Math.floor(Date.now() / 1000);

export function b64(bytes) {
  const binary = Array.from(new Uint8Array(bytes), (byte) => String.fromCharCode(byte)).join("");
  return btoa(binary).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

export function unb64(text) {
  return Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (char) => char.charCodeAt(0));
}

export function joined(...parts) {
  return Uint8Array.from(parts.flatMap((part) => [...new Uint8Array(part)]));
}

export function bigEndian(number, length) {
  return Uint8Array.from({ length }, (_, at) => number >>> (8 * (length - 1 - at)));
}

/** A number that JSON.stringify writes digit for digit. */
export function exact(digits) {
  if (JSON.rawJSON) return JSON.rawJSON(digits);
  if (digits.replace(/\D/g, "").length > 15) throw new Error(`This browser would round ${digits}. Use a newer one.`);
  return Number(digits);
}

export function parseJson(text) {
  return JSON.parse(text, (_, value, context) =>
    typeof value === "number" && context && String(value) !== context.source ? exact(context.source) : value,
  );
}

/** UTF-8, or UTF-16 as PowerShell writes it. */
export async function readFile(file) {
  if (file.size > 1 << 20) throw new Error(`${file.name} is too large to be a key or a voucher.`);
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  return new TextDecoder(encoding).decode(bytes).trim();
}
