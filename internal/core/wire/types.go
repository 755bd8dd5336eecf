package wire

// A messageType is the byte that comes before a message's fields.
type messageType byte

// The message types, as in the enum MessageType in docs/proto/share.proto. A number that has
// been released never changes its meaning.
const (
	typeAck           messageType = 1
	typeRefusal       messageType = 2
	typeHandoverFMD   messageType = 3
	typeRequestFMD    messageType = 4
	typeReplyFMD      messageType = 5
	typeHandoverChunk messageType = 6
	typeRequestChunk  messageType = 7
	typeReplyChunk    messageType = 8
	typeAnnounce      messageType = 9
	typeLease         messageType = 10
	typeReplyLease    messageType = 11
	typeWitness       messageType = 12
	typeWitnesses     messageType = 13
	typeRelay         messageType = 14
	typeHello         messageType = 15
	typeWelcome       messageType = 16
	typeSignal        messageType = 17
	typeWebNodes      messageType = 18
	typePing          messageType = 19
	typeZone          messageType = 20
	typeDemand        messageType = 21
	typeFollow        messageType = 22
	typeHoldings      messageType = 23
	typePurges        messageType = 24
	typeRequestPurges messageType = 25
	typeRequestPage   messageType = 26
	typePage          messageType = 27
)

// newMessage returns an empty message of a type, or nil if the type is unknown.
func newMessage(t messageType) Message {
	switch t {
	case typeAck:
		return new(Ack)
	case typeRefusal:
		return new(Refusal)
	case typeHandoverFMD:
		return new(HandoverFMD)
	case typeRequestFMD:
		return new(RequestFMD)
	case typeReplyFMD:
		return new(ReplyFMD)
	case typeHandoverChunk:
		return new(HandoverChunk)
	case typeRequestChunk:
		return new(RequestChunk)
	case typeReplyChunk:
		return new(ReplyChunk)
	case typeAnnounce:
		return new(Announce)
	case typeLease:
		return new(Lease)
	case typeReplyLease:
		return new(ReplyLease)
	case typeWitness:
		return new(Witness)
	case typeWitnesses:
		return new(Witnesses)
	case typeRelay:
		return new(Relay)
	case typeHello:
		return new(Hello)
	case typeWelcome:
		return new(Welcome)
	case typeSignal:
		return new(Signal)
	case typeWebNodes:
		return new(WebNodes)
	case typePing:
		return new(Ping)
	case typeZone:
		return new(Zone)
	case typeDemand:
		return new(Demand)
	case typeFollow:
		return new(Follow)
	case typeHoldings:
		return new(Holdings)
	case typePurges:
		return new(Purges)
	case typeRequestPurges:
		return new(RequestPurges)
	case typeRequestPage:
		return new(RequestPage)
	case typePage:
		return new(Page)
	}
	return nil
}
