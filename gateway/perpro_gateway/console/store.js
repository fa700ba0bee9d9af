// What the browser keeps, in IndexedDB. A change to a record's shape needs a new VERSION and an upgrade step.

const VERSION = 1;
const SHELVES = ["held", "issued", "asked"];

let opening;

function database() {
  opening ??= new Promise((resolve, reject) => {
    const request = indexedDB.open("perpro", VERSION);
    request.onupgradeneeded = () => {
      request.result.createObjectStore("key");
      for (const shelf of SHELVES) request.result.createObjectStore(shelf, { keyPath: ["owner", "id"] });
    };
    request.onsuccess = () => {
      request.result.onversionchange = () => request.result.close();
      resolve(request.result);
    };
    request.onerror = () => {
      opening = undefined;
      reject(new Error(`This browser will not open the console's storage (${request.error.name}).`));
    };
  });
  return opening;
}

/** It ends once the work is on disk: a voucher is taken off the gateway only after that. */
async function within(name, mode, work) {
  const transaction = (await database()).transaction(name, mode, { durability: "strict" });
  const request = work(transaction.objectStore(name));
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => reject(new Error(`This browser could not save that (${transaction.error?.name}).`));
  });
}

export const storedKey = () => within("key", "readonly", (store) => store.get("only"));
export const keepKey = (key) => within("key", "readwrite", (store) => store.put(key, "only"));
export const forgetKey = () => within("key", "readwrite", (store) => store.clear());

/** One person's records: the vouchers that they hold and have issued, and their requests that await approval. */
export function shelvesOf(owner) {
  const theirs = IDBKeyRange.bound([owner], [owner, []]);
  const shelf = (name) => ({
    all: () => within(name, "readonly", (store) => store.getAll(theirs)),
    put: (record) => within(name, "readwrite", (store) => store.put({ ...record, owner })),
    remove: (id) => within(name, "readwrite", (store) => store.delete([owner, id])),
    clear: () => within(name, "readwrite", (store) => store.delete(theirs)),
  });
  return Object.fromEntries(SHELVES.map((name) => [name, shelf(name)]));
}
