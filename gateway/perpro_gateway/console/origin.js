// Whether an inbox item is what its place says it is. One provider's sidecar must get nothing signed for another's.

import { readVoucher } from "./signing.js";

const CONTENT = { voucher: "voucher", renewal_request: "request", approval_request: "approval_request" };

/** Why `recipient` must not act on an item that came from the inbox at `engine`. Null if there is no cause. */
export function objectionTo(item, engine, recipient) {
  const isAmiss = ([kind, member]) => Boolean(item[member]) !== (item.kind === kind);
  if (Object.entries(CONTENT).some(isAmiss)) return "Its content is not that of its kind.";
  const { request, approval_request: approval } = item;
  const token = item.voucher || request?.parent;
  let held;
  try {
    held = token && readVoucher(token).claims;
  } catch {
    return "The voucher in it cannot be read.";
  }
  const named = [...[item, request, approval].filter(Boolean).map((part) => part.engine), ...(held ? [held.wei] : [])];
  const others = named.filter((one) => one !== engine);
  if (others.length) return `It came from the engine ${engine}, and is for ${others[0]}.`;
  if (request && request.issuer !== recipient) return `It is for ${request.issuer} to sign.`;
  const mayBeAnothers = item.voucher && item.renews; // it goes to whoever asked, who may act for its subject
  if (held && !mayBeAnothers && held.sub.normalize() !== recipient) return "Its voucher is made out to someone else.";
  if (held && request && held.wfi !== request.workflow) return "The voucher in it is for another workflow.";
  return null;
}
