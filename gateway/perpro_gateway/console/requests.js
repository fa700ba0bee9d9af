// Following a link that changes something, and so may need other people's approval first.

import { call } from "./api.js";
import { announce } from "./dom.js";
import { newId } from "./encoding.js";

const MAX_APPROVALS = 16;

/**
 * Gives the reply, or null if approvers have been asked: the request is then kept, to be sent again from the inbox.
 * `request` has the `link`, `token` and `body`, a `title` to know it by, and a `key` that stays the same on a retry.
 */
export async function attempt(account, request, approvals = []) {
  const { link, token, body, key } = request;
  const headers = { "Approval-Id": key, "Idempotency-Key": key, Approval: approvals.slice(-MAX_APPROVALS).join(", ") };
  try {
    return await call(account, link, { token, body, headers });
  } catch (error) {
    if (!error.approvalRequest) throw error;
    await account.shelves.asked.put({ ...request, id: error.approvalRequest });
    return null;
  }
}

/** Makes the function that a form or a card sends with. After a failure, the same request again is a retry. */
export function requester(account, right) {
  const keys = new Map();
  return async (link, title, members) => {
    const body = members && JSON.stringify(members);
    const what = `${link.method} ${link.href} ${body}`;
    if (!keys.has(what)) keys.set(what, newId());
    const reply = await attempt(account, {
      link,
      title,
      body,
      key: keys.get(what),
      token: await account.tokenFor(right),
    });
    if (reply) keys.delete(what);
    else announce("This needs approval. The approvers have been asked, and their answer will come to your inbox.");
    return reply;
  };
}
