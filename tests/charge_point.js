// A charge point on ocpp-rpc, whose strict mode checks every message against OCPP 1.6's schemas.
// It takes its settings as JSON in its argument, and prints each request that it accepts as a line of JSON.
const { readFileSync } = require("node:fs");
const { RPCClient } = require("ocpp-rpc");

const { endpoint, identity, password, certificate, unit } = JSON.parse(process.argv[2]);
const wsOpts = certificate ? { ca: readFileSync(certificate) } : {};
const client = new RPCClient({ endpoint, identity, password, wsOpts, protocols: ["ocpp1.6"], strictMode: true, reconnect: false });
const say = (action, params) => console.log(JSON.stringify({ action, at: Date.now() / 1000, ...params }));
const now = () => new Date().toISOString();
let transactionId;
let watts = 0;

const report = () => {
  const sampledValue = ["L1", "L2", "L3"].map((phase) => (
    { measurand: "Power.Active.Import", unit: "kW", phase, value: String((0.9 * watts) / 3000) }
  ));
  client.call("MeterValues", { connectorId: 1, transactionId, meterValue: [{ timestamp: now(), sampledValue }] }).catch(() => {});
};

client.on("strictValidationFailure", ({ error }) => say("Invalid", { message: error.message }));
client.on("close", () => process.exit(0));
client.handle("GetConfiguration", ({ params }) => ({ configurationKey: [{ key: params.key[0], readonly: true, value: unit }] }));
client.handle("TriggerMessage", () => (setImmediate(report), { status: "Accepted" }));
client.handle(({ method, params }) => {
  say(method, params);
  if (params.csChargingProfiles?.chargingProfilePurpose === "TxProfile") {
    const { chargingRateUnit, chargingSchedulePeriod: [{ limit }] } = params.csChargingProfiles.chargingSchedule;
    watts = chargingRateUnit === "A" ? 690 * limit : limit;
  }
  return { status: "Accepted" };
});

(async () => {
  await client.connect();
  await client.call("BootNotification", { chargePointVendor: "ocpp-rpc", chargePointModel: "peer" });
  await client.call("Heartbeat", {});
  await client.call("Authorize", { idTag: "card" });
  await client.call("StatusNotification", { connectorId: 1, errorCode: "NoError", status: "Preparing" });
  ({ transactionId } = await client.call("StartTransaction", { connectorId: 1, idTag: "card", meterStart: 0, timestamp: now() }));
  say("Started", { transactionId });
  process.stdin.once("data", () => client.call("StopTransaction", { transactionId, meterStop: 0, timestamp: now() }));
})();
