// Aedes on loopback, which speaks MQTT 3.1.1 only and hangs up on a publish that it denies.
//
//   node aedes.cjs PORT RULES
//
// RULES is a file of patterns, one to a line, for the topics that gateways may neither publish nor subscribe to.

const fs = require("node:fs");
const net = require("node:net");

const [port, rules] = process.argv.slice(2);

/** @param {{id: string} | null} client @param {string} topic */
function denial(client, topic) {
  const patterns = fs.readFileSync(rules, "utf8").split("\n").filter(Boolean);
  const isDenied = client?.id.startsWith("genset2mqtt") && patterns.some((pattern) => new RegExp(pattern).test(topic));
  return isDenied ? new Error(`denied: ${topic}`) : null;
}

async function main() {
  const { Aedes } = await import(require.resolve("aedes"));
  const broker = await Aedes.createBroker();
  /** @type {(client: {id: string} | null, packet: {topic: string}, done: Function) => void} */
  broker.authorizePublish = (client, packet, done) => done(denial(client, packet.topic));
  /** @type {(client: {id: string}, subscription: {topic: string}, done: Function) => void} */
  broker.authorizeSubscribe = (client, subscription, done) => done(null, denial(client, subscription.topic) ? null : subscription);
  net.createServer({ noDelay: true }, broker.handle).listen(Number(port), "127.0.0.1");
}

main();
