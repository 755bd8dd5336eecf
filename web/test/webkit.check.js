// Run by "make test-webkit". Debian's WebKitGTK has no WebRTC, so the node serves it.

import assert from "node:assert/strict";
import { webkit } from "./browsers.js";
import { examples, laterVisit } from "./examples.js";
import { test } from "./rig.js";

for (const name of Object.keys(examples)) {
  test(`in WebKit, a later visitor has the ${name} from the swarm`, async (rig, t) => {
    const { peer, node, origin } = await laterVisit(rig, name, webkit);
    const report = `${peer} B from browsers, ${node} from the node, ${origin} from the origins`;
    t.diagnostic(report);
    assert.ok(peer + node >= 0.9 * (peer + node + origin), report);
  });
}
