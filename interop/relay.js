// A relay on a free loopback port, with its events in memory. It prints its
// URL, and runs until it is killed.
import { NostrRelay } from "@nostr-relay/core";
import { EventRepositorySqlite } from "@nostr-relay/event-repository-sqlite";
import { Validator } from "@nostr-relay/validator";
import { WebSocketServer } from "ws";

const repository = new EventRepositorySqlite(":memory:");
await repository.init();
// By default a repeated filter is answered from a cache, which would hide a
// replacement from the tests for a second.
const relay = new NostrRelay(repository, { filterResultCacheTtl: 0 });
const validator = new Validator();

const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }, () =>
  console.log(`ws://127.0.0.1:${server.address().port}`),
);
server.on("connection", (client) => {
  relay.handleConnection(client);
  client.on("close", () => relay.handleDisconnect(client));
  client.on("error", console.error);
  client.on("message", async (data) => {
    try {
      await relay.handleMessage(client, await validator.validateIncomingMessage(data));
    } catch (error) {
      console.error(`refused: ${error.message}: ${data}`);
      client.send(JSON.stringify(["NOTICE", error.message]));
    }
  });
});
