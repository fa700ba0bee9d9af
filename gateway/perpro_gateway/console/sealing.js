// The `parent` claim in the folded form: see "Sealed ancestors" in docs/reference/voucher-format.md.

import { b64, bigEndian, joined, randomBytes, sha256, textOf, unb64, utf8 } from "./encoding.js";

const ENC = "A256GCM";
const BLOCK = 64;
const MAX_FIELD = 0xffff;

export async function sealParent(parent, sealingKey) {
  const [header, payload, signature] = parent.token.split(".").map(unb64);
  const text = textOf(payload);
  const rest = parent.claims.parent ?? "";
  const at = rest ? text.indexOf(rest) : text.length;
  const fields = [header, utf8(text.slice(0, at)), utf8(text.slice(at + rest.length)), signature];
  // A writer that used JSON escapes inside `parent` has left no text that can be cut out unchanged.
  if (at < 0 || fields.some((field) => field.length > MAX_FIELD)) {
    return encrypt(utf8(parent.token), sealingKey, { cty: "JWT" });
  }
  const folded = joined(...fields.flatMap((field) => [bigEndian(field.length, 2), field]));
  const sealed = await encrypt(joined(folded, new Uint8Array((BLOCK - (folded.length % BLOCK)) % BLOCK)), sealingKey);
  return rest ? `${sealed}~${rest}` : sealed;
}

/** A compact JWE. */
async function encrypt(plaintext, jwk, more = {}) {
  const { alg, secret, wrapped, epk } = await (jwk.kty === "RSA" ? wrapKey(jwk) : agreeKey(jwk));
  const header = b64(utf8(JSON.stringify({ alg, enc: ENC, kid: jwk.kid, epk, ...more })));
  const key = await crypto.subtle.importKey("raw", secret, "AES-GCM", false, ["encrypt"]);
  const iv = randomBytes(12);
  const sealed = await crypto.subtle.encrypt({ name: "AES-GCM", iv, additionalData: utf8(header) }, key, plaintext);
  return [header, ...[wrapped, iv, sealed.slice(0, -16), sealed.slice(-16)].map(b64)].join(".");
}

async function wrapKey({ kty, n, e }) {
  const algorithm = { name: "RSA-OAEP", hash: "SHA-256" };
  const key = await crypto.subtle.importKey("jwk", { kty, n, e }, algorithm, false, ["encrypt"]);
  const secret = randomBytes(32);
  return { alg: "RSA-OAEP-256", secret, wrapped: await crypto.subtle.encrypt(algorithm, key, secret) };
}

/** RFC 7518, section 4.6. */
async function agreeKey({ kty, crv, x, y }) {
  const algorithm = kty === "OKP" ? { name: crv } : { name: "ECDH", namedCurve: crv };
  const theirs = await crypto.subtle.importKey("jwk", { kty, crv, x, y }, algorithm, false, []);
  const ours = await crypto.subtle.generateKey(algorithm, false, ["deriveBits"]);
  const shared = await crypto.subtle.deriveBits({ name: algorithm.name, public: theirs }, ours.privateKey, null);
  const info = joined(bigEndian(ENC.length, 4), utf8(ENC), new Uint8Array(8), bigEndian(256, 4));
  const point = await crypto.subtle.exportKey("jwk", ours.publicKey);
  const secret = await sha256(joined(bigEndian(1, 4), shared, info));
  return { alg: "ECDH-ES", secret, wrapped: [], epk: { crv, x: point.x, y: point.y, kty } };
}
