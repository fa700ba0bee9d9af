// Vouchers, renewals and approvals, signed as the Python library signs them.

import { sealingKeyOf } from "./api.js";
import { b64, newId, now, parseJson, sha256, textOf, unb64, utf8 } from "./encoding.js";
import { sign } from "./keys.js";
import { sealParent } from "./sealing.js";

const TYP = "voucher+jwt";
const MAX_SIZE = 65536;
const MAX_DEPTH = 16;
const APPROVAL_LIFETIME = 3600;

/** What an approval signs, in the order of its digest. The inbox shows every one of them. */
const APPROVED = [
  "id",
  "presenter",
  "subject",
  "voucher_issuer",
  "voucher_id",
  "engine",
  "workflow",
  "action",
  "instance",
  "variables",
  "unnamed",
  "detail",
];

/** What a token says of itself. Only a sidecar can tell whether it is worth anything. */
export function readVoucher(token) {
  try {
    const [header, claims] = token.split(".", 2).map((part) => parseJson(textOf(unb64(part))));
    const names = [claims.jti, claims.iss, claims.sub, claims.wei, claims.wfi, ...claims.actions];
    if (header.typ === TYP && names.every((name) => typeof name === "string") && Number.isInteger(claims.exp)) {
      return { token, claims };
    }
  } catch {
    // said below
  }
  throw new Error("That is not a voucher, or not a whole one.");
}

export function canBePassedOn({ claims }) {
  return claims.depth !== 0 && (claims.parent?.split("~").length ?? 0) + 2 <= MAX_DEPTH;
}

/** A root if `parent` is null. `depth` is inherited, less one, if it is left out. */
export async function signVoucher(
  account,
  parent,
  { id, subject, engine, workflow, actions, until, notBefore, depth, caveats = [] },
) {
  const held = parent?.claims;
  if (held && (held.sub.normalize() !== account.name || held.wei !== engine || held.wfi !== workflow)) {
    throw new Error("The voucher to pass on is not yours, or is for another workflow.");
  }
  if (held && !(canBePassedOn(parent) && until <= held.exp && actions.every((one) => held.actions.includes(one)))) {
    throw new Error("That would pass on more than you hold.");
  }
  const token = await sign(
    account.key,
    { kid: account.key.kid, typ: TYP },
    {
      jti: id ?? newId(),
      iss: account.name,
      sub: subject,
      iat: now(),
      exp: until,
      nbf: notBefore,
      wei: engine,
      wfi: workflow,
      actions,
      depth: depth ?? (Number.isInteger(held?.depth) ? held.depth - 1 : undefined),
      caveats: caveats.length ? caveats : undefined,
      parent: parent ? await sealParent(parent, await sealingKeyOf(engine)) : undefined,
    },
  );
  if (token.length > MAX_SIZE) throw new Error("The voucher would be too large to use. Set fewer limits.");
  return readVoucher(token);
}

/** One that skips holders has two links. The first, from the signer to themselves, hides what those added. */
export async function signRenewal(account, request, until) {
  if (request.issuer !== account.name) throw new Error("This request is for someone else to sign.");
  const { engine, workflow, actions } = request;
  const link = () => ({ id: `${request.lineage}~${newId()}`, engine, workflow, actions, until });
  const forHolder = { subject: request.subject, depth: request.depth, caveats: request.caveats };
  const parent = request.parent && readVoucher(request.parent);
  if (!request.via.length && !request.skipped_caveats.length) {
    return signVoucher(account, parent, { ...link(), ...forHolder, notBefore: request.granted_at });
  }
  const own = { subject: account.name, caveats: request.skipped_caveats, notBefore: request.granted_at };
  return signVoucher(account, await signVoucher(account, parent, { ...link(), ...own }), { ...link(), ...forHolder });
}

/** The digest is made here from what was shown, and not taken from the gateway. */
export async function signApproval(account, request) {
  const req = b64(await sha256(utf8(JSON.stringify(APPROVED.map((field) => request[field])))));
  const ath = request.voucher_hash || undefined;
  const iat = now();
  const claims = { jti: newId(), iss: account.name, iat, exp: iat + APPROVAL_LIFETIME, req, ath };
  return sign(account.key, { typ: "approval+jwt", kid: account.key.kid }, claims);
}
