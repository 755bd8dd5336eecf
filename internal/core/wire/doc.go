// Package wire defines the messages that peers exchange, and their framing.
// docs/protocol.md says what each exchange is for, and docs/proto/share.proto describes
// the same messages for other implementations.
//
// # Adding a message type
//
//  1. Give it the next free number in types.go, and a case in newMessage there.
//  2. Declare its struct, with the methods messageType and Fields. [Ping] is a short example.
//  3. Add the message, and its number in MessageType, to docs/proto/share.proto. A test fails
//     until that file and this package agree.
//  4. Append a sample to samples in wire_test.go, and pin its bytes with
//     "go test ./internal/core/wire -record".
//  5. Register its handler with one rpc.Handle line, in the part of internal/swarm or internal/placement
//     that owns it. Add rpc.Write if it makes the node keep something, and rpc.NodesOnly if no browser
//     may send it. For a browser's request to its own node, add a case to session.handle in
//     internal/swarm/browsers, and for one that nodes relay, to relayReplies there.
//  6. If browsers send or receive it, add it to their copy, web/src/format/wire.ts. If they
//     do not, add it to betweenNodes in internal/tools/vectors, which checks that copy.
//  7. Describe the exchange in docs/protocol.md.
//
// A peer of an earlier release refuses the new type as [Unsupported], so the sender must be
// able to do without it.
//
// # Adding a field
//
// Give it the next free number in the struct's Fields and in the .proto file, and append a
// sample. A peer of an earlier release skips the field and never sends it, so its zero value
// must mean what that peer does.
package wire
