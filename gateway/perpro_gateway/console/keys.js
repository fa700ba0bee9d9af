// A person's signing key. Its private half exists only as a CryptoKey that cannot be exported.

import { b64, sha256, unb64, utf8 } from "./encoding.js";

const rsa = (bits) => ({ name: "RSASSA-PKCS1-v1_5", hash: `SHA-${bits}` });
const ALGORITHMS = {
  Ed25519: { name: "Ed25519" },
  ES256: { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" },
  ES384: { name: "ECDSA", namedCurve: "P-384", hash: "SHA-384" },
  ES512: { name: "ECDSA", namedCurve: "P-521", hash: "SHA-512" },
  RS256: rsa(256),
  RS512: rsa(512),
};
const BY_CURVE = { Ed25519: "Ed25519", "P-256": "ES256", "P-384": "ES384", "P-521": "ES512" };
const PUBLIC_MEMBERS = ["crv", "e", "kty", "n", "x", "y"]; // in the order of a thumbprint (RFC 7638)
const PRIVATE_MEMBERS = ["d", "p", "q", "dp", "dq", "qi"];
const ONLY_PUBLIC = "This file holds a public key. Choose the private one, which is usually called key.jwk.";

const pick = (jwk, names) => Object.fromEntries(names.filter((name) => name in jwk).map((name) => [name, jwk[name]]));

export async function makeKey() {
  const pair = await crypto.subtle.generateKey(ALGORITHMS.Ed25519, false, ["sign", "verify"]);
  const jwk = await crypto.subtle.exportKey("jwk", pair.publicKey);
  return { ...(await described(pair.privateKey, "Ed25519", jwk)), madeHere: true };
}

/** From a JWK, a JWK set or PKCS#8 in PEM. */
export async function loadKey(text) {
  const jwk = text.startsWith("{") ? fromJson(text) : await fromPem(text);
  const alg = jwk.kty === "RSA" ? (jwk.alg === "RS512" ? "RS512" : "RS256") : BY_CURVE[jwk.crv];
  if (!alg) throw new Error("This kind of key cannot sign vouchers. Ed25519, P-256, P-384, P-521 and RSA can.");
  try {
    const members = pick(jwk, [...PUBLIC_MEMBERS, ...PRIVATE_MEMBERS]);
    return await described(await crypto.subtle.importKey("jwk", members, ALGORITHMS[alg], false, ["sign"]), alg, jwk);
  } catch {
    throw new Error("The key in this file is damaged, or of a kind that this browser does not know.");
  }
}

/** A compact JWS. */
export async function sign(key, header, claims) {
  const message = [{ alg: key.alg, ...header }, claims].map((part) => b64(utf8(JSON.stringify(part)))).join(".");
  return `${message}.${b64(await crypto.subtle.sign(ALGORITHMS[key.alg], key.privateKey, utf8(message)))}`;
}

async function described(privateKey, alg, members) {
  const jwk = pick(members, PUBLIC_MEMBERS);
  const kid = members.kid ? String(members.kid) : b64(await sha256(utf8(JSON.stringify(jwk)))).slice(0, 11);
  return { privateKey, alg, jwk, kid };
}

function fromJson(text) {
  let keys;
  try {
    const document = JSON.parse(text);
    keys = [...(document.keys ?? [document])].filter((key) => key.kty);
  } catch {
    keys = []; // the parser's own message may quote the key
  }
  const signing = keys.filter((key) => key.use !== "enc" && key.crv !== "X25519");
  if (!keys.length) throw new Error("This file is not a key, or it is damaged. Choose your key.jwk.");
  if (!signing.length) throw new Error("This is an engine's sealing key. Choose your own key.jwk.");
  const found = signing.find((key) => key.d);
  if (!found) throw new Error(ONLY_PUBLIC);
  return found;
}

async function fromPem(text) {
  const body = /-----BEGIN PRIVATE KEY-----([^-]+)-----END/.exec(text.replaceAll("\\n", "\n"))?.[1];
  for (const algorithm of body ? Object.values(ALGORITHMS) : []) {
    try {
      // Only an export shows the public half. This copy is dropped at once.
      return await crypto.subtle.exportKey(
        "jwk",
        await crypto.subtle.importKey("pkcs8", unb64(body), algorithm, true, ["sign"]),
      );
    } catch {
      continue;
    }
  }
  if (text.includes("PRIVATE KEY")) {
    throw new Error("A browser cannot read this form of key, or one with a passphrase. Use a JWK or plain PKCS#8.");
  }
  throw new Error(
    /PUBLIC KEY|CERTIFICATE|^ssh-/.test(text) ? ONLY_PUBLIC : "This file is not a key. Choose your key.jwk.",
  );
}
