package bridge

import (
	"errors"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/vmihailenco/msgpack/v5"
)

// A call is a core NATS request, which is delivered at most once, and neither end
// ever sends one twice. A failure is reported as NATS services report theirs.

const (
	// timeoutHeader has the time that the caller has left, such as "1.5s". A
	// duration needs no agreement between clocks.
	timeoutHeader = "Pipepost-Timeout"
	// maxCalls is how many calls one bridge has in flight.
	maxCalls = 1024
)

// A failure is the answer to a call that has no result.
type failure struct {
	code int // as in HTTP
	text string
}

const (
	codeBadRequest  = 400
	codeFailed      = 500
	codeUnavailable = 503
	codeTimeout     = 504
)

const (
	summaryBytes = 200
	headerRoom   = 512 // for the summary and all else but the text
)

// message has the text in its body, since a header holds only one line.
func (f *failure) message(maxPayload int) *nats.Msg {
	summary, _, _ := strings.Cut(clip(f.text, summaryBytes), "\n")
	body, _ := msgpack.Marshal(clip(f.text, max(maxPayload-headerRoom, 0))) // a string always encodes
	return &nats.Msg{
		Header: nats.Header{micro.ErrorHeader: {summary}, micro.ErrorCodeHeader: {strconv.Itoa(f.code)}},
		Data:   body,
	}
}

func clip(text string, size int) string {
	if len(text) <= size {
		return text
	}
	return strings.ToValidUTF8(text[:size], "")
}

// failureIn returns the error that a reply reports, if any.
func failureIn(reply *nats.Msg) error {
	summary := reply.Header.Get(micro.ErrorHeader)
	if summary == "" && reply.Header.Get(micro.ErrorCodeHeader) == "" {
		return nil
	}
	if text, err := decode[string](reply.Data); err == nil && text != "" {
		return errors.New(text)
	}
	return errors.New(summary)
}
