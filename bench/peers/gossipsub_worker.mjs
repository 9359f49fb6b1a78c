// A worker that hosts js-libp2p GossipSub nodes, with TCP, Noise and signed messages.
// It speaks the line protocol of report.py. These are the fastest settings that we know of.

import { randomBytes } from 'node:crypto'
import { createInterface } from 'node:readline'

// libp2p needs this, and Node has it only from version 22. So the imports below come after it.
Promise.withResolvers ??= () => {
  const handle = {}
  handle.promise = new Promise((resolve, reject) => Object.assign(handle, { resolve, reject }))
  return handle
}
const { gossipsub } = await import('@chainsafe/libp2p-gossipsub')
const { noise } = await import('@chainsafe/libp2p-noise')
const { identify } = await import('@libp2p/identify')
const { mplex } = await import('@libp2p/mplex')
const { tcp } = await import('@libp2p/tcp')
const { multiaddr } = await import('@multiformats/multiaddr')
const { createLibp2p } = await import('libp2p')

const TOPIC = 'bench'
const LOOPBACK = '/ip4/127.0.0.1/'

const nodes = new Map()
const heard = new Map() // For each broadcast under way, how many of these nodes have it.

const say = (request, result) => process.stdout.write(JSON.stringify([request, result]) + '\n')
const monotonic = () => Number(process.hrtime.bigint()) / 1e9
const isRemote = address => !address.toString().startsWith(LOOPBACK)

// A message is one or more payloads, each behind its length. The first names the broadcast.
function frame (number, size, packed) {
  const data = randomBytes(packed * (4 + size))
  for (let at = 0; at < data.length; at += 4 + size) {
    data.writeUInt32BE(size, at)
    data.writeUInt32BE(number, at + 4)
  }
  return data
}

function hear ({ detail }) {
  const data = Buffer.from(detail.data.buffer, detail.data.byteOffset, detail.data.byteLength)
  let number
  for (let at = 0; at < data.length; at += 4 + data.readUInt32BE(at)) {
    number = data.subarray(at + 4, at + 4 + data.readUInt32BE(at)).readUInt32BE(0)
  }
  heard.set(number, 1 + (heard.get(number) ?? 0))
  if (heard.get(number) === nodes.size) {
    heard.delete(number)
    say(null, [[number, monotonic()]])
  }
}

const methods = {
  async launch (index) {
    const node = await createLibp2p({
      addresses: { listen: [`${LOOPBACK}tcp/0`] },
      transports: [tcp()],
      connectionEncrypters: [noise()],
      streamMuxers: [mplex()],
      connectionGater: { denyDialMultiaddr: isRemote },
      connectionMonitor: { enabled: false },
      // All nodes have one IP address, which would count against them here and in their scores.
      connectionManager: { inboundConnectionThreshold: Infinity },
      services: {
        identify: identify(),
        pubsub: gossipsub({
          globalSignaturePolicy: 'StrictSign',
          emitSelf: true,
          batchPublish: true,
          // Without this, it checks the signature of every duplicate.
          fastMsgIdFn: message => Buffer.from(message.signature ?? []).toString('latin1'),
          scoreParams: { IPColocationFactorWeight: 0 }
        })
      }
    })
    node.services.pubsub.addEventListener('message', hear)
    node.services.pubsub.subscribe(TOPIC)
    nodes.set(index, node)
    return node.getMultiaddrs()[0].toString()
  },

  async dial (index, address) {
    await nodes.get(index).dial(multiaddr(address))
  },

  async least_degree () {
    return Math.min(...[...nodes.values()].map(n => n.services.pubsub.getMeshPeers(TOPIC).length))
  },

  async publish (size, broadcasts, packed) {
    await Promise.all(broadcasts.map(([index, number]) =>
      nodes.get(index).services.pubsub.publish(TOPIC, frame(number, size, packed))))
  }
}

for await (const line of createInterface({ input: process.stdin })) {
  const [request, method, ...parameters] = JSON.parse(line)
  methods[method](...parameters).then(result => request === null || say(request, result ?? null))
}
process.exit()
