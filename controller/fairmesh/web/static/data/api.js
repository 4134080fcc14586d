// Requests to the HTTP API, and their token, which comes from the address or a dialog and is kept for this tab.

import { byId, setText } from "../widgets/dom.js";
import { store, update } from "./store.js";

const STORED_AS = "fairmesh-token";
const dialog = byId("token-dialog");
const input = byId("token");

/** Replaces characters that a header cannot carry: no token has them, and `fetch` would throw. */
function saveToken(text) {
  const token = text?.replace(/[^\x20-\x7e]/g, "?") || null;
  if (token) sessionStorage.setItem(STORED_AS, token);
  else sessionStorage.removeItem(STORED_AS);
  update({ token });
}

const forgetToken = () => saveToken(null);

function tokenIn(address) {
  const found = address.match(/#token=(.+)$/)?.[1];
  try {
    return found && decodeURIComponent(found);
  } catch {
    return found;
  }
}

/** Removes the token from the address bar, where a screenshot or a copied link would reveal it. */
function takeFromAddress() {
  const token = tokenIn(location.hash);
  if (!token) return;
  saveToken(token);
  history.replaceState(null, "", location.pathname + location.search);
  dialog.close();
}

/** Resolves to whether there is a token now. */
export function askForToken(reason) {
  setText(byId("token-reason"), reason);
  dialog.returnValue = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(!!store.token), { once: true }));
}

export function startToken() {
  saveToken(sessionStorage.getItem(STORED_AS));
  takeFromAddress();
  addEventListener("hashchange", takeFromAddress);
  dialog.addEventListener("close", () => {
    const typed = input.value.trim();
    if (dialog.returnValue === "use") saveToken(tokenIn(typed) ?? typed);
    input.value = "";
  });
  byId("enter-token").addEventListener("click", () => askForToken("Without it, nothing can be changed from here."));
}

export const UNAUTHORIZED = 401;

export class ApiError extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

async function request(method, path, { body, signal } = {}) {
  const token = store.token;
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    response = await fetch(`api/v1/${path}`, { method, headers, signal, body: JSON.stringify(body), cache: "no-store" });
    answer = response.headers.get("Content-Type")?.includes("json") && response.status !== 204 ? await response.json() : null;
  } catch {
    throw new ApiError("no answer");
  }
  if (response.ok) return answer;
  if (response.status === UNAUTHORIZED && store.token === token) forgetToken();
  throw new ApiError(answer?.error ?? `HTTP status ${response.status}`, response.status);
}

export const read = (path, signal) => request("GET", path, { signal });

/** Asks for the token where there is none or it is refused, and then carries on. */
export async function command(method, path, body) {
  let reason = "Previews and changes need it.";
  while (store.token || (await askForToken(reason))) {
    try {
      return await request(method, path, { body });
    } catch (error) {
      if (error.status !== UNAUTHORIZED) throw error;
      reason = "That token was refused. Each run has a new one, unless it is given one.";
    }
  }
  throw new ApiError("this needs the token", UNAUTHORIZED);
}
