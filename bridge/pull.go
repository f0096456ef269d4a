package bridge

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The Fetch of nats.go will not do here. It stops listening a second after its
// request has expired, so it drops a message that is still crossing a slow link.
// It also stops at the notice that ends a request, which in a cluster can overtake
// the messages. A pull counts instead, and listens until all that were sent are here.

// A pullRequest is JetStream's request for a consumer's next messages.
type pullRequest struct {
	Batch    int           `json:"batch"`
	MaxBytes int           `json:"max_bytes,omitempty"`
	Expires  time.Duration `json:"expires"`
}

// A pull is a request that is being answered.
type pull struct {
	arrivals chan *nats.Msg
	overdue  context.Context
	stop     func()
	maxBytes int

	owed      int // the messages that may still come
	bytes     int
	last      *nats.Msg
	overBytes bool // the request ended at a message that would have passed maxBytes
	err       error
}

func (im *importer) startPull(ctx context.Context, req pullRequest) (*pull, error) {
	if !im.nc.IsConnected() {
		return nil, nats.ErrDisconnected
	}
	body, err := json.Marshal(req)
	if err != nil {
		return nil, err
	}
	p := &pull{arrivals: make(chan *nats.Msg, req.Batch+1), maxBytes: req.MaxBytes, owed: req.Batch} // one more for the notice
	inbox, err := im.nc.ChanSubscribe(im.nc.NewInbox(), p.arrivals)
	if err != nil {
		return nil, err
	}
	// The server has stopped sending by the time of the ping.
	overdue, cancel := im.patience(ctx, req.Expires+im.Timeout/10, im.Timeout/2+im.budget.slack)
	p.overdue, p.stop = overdue, func() {
		cancel()
		_ = inbox.Unsubscribe() // it fails only if it is gone already
	}
	subject := jetstream.DefaultAPIPrefix + "CONSUMER.MSG.NEXT." + im.consumer.Stream + "." + im.consumer.Name
	if err := im.nc.PublishRequest(subject, inbox.Subject, body); err != nil {
		p.stop()
		return nil, err
	}
	return p, nil
}

// next waits for a message. It returns nil when no more will come.
func (p *pull) next() *nats.Msg {
	for p.owed > 0 {
		select {
		case msg := <-p.arrivals:
			if p.count(msg) {
				return msg
			}
		case <-p.overdue.Done():
			if len(p.arrivals) == 0 {
				p.owed, p.err = 0, context.Cause(p.overdue)
			}
		}
	}
	return nil
}

// gather appends the messages that have arrived.
func (p *pull) gather(msgs []*nats.Msg) []*nats.Msg {
	for range len(p.arrivals) {
		if msg := <-p.arrivals; p.count(msg) {
			msgs = append(msgs, msg)
		}
	}
	return msgs
}

// count takes note of an arrival, and reports whether it is a message of the stream.
func (p *pull) count(msg *nats.Msg) bool {
	if msg.Reply == "" {
		p.readNotice(msg.Header)
		return false
	}
	p.owed, p.bytes, p.last = p.owed-1, p.bytes+msg.Size(), msg
	if p.bytes == p.maxBytes { // the server then ends the request with no notice
		p.owed = 0
	}
	return true
}

func (p *pull) readNotice(h nats.Header) {
	const expired, noResponders = "408", "503"
	status, text := h.Get("Status"), h.Get("Description")
	switch {
	case strings.EqualFold(text, "Batch Completed"):
	case strings.EqualFold(text, "Message Size Exceeds MaxBytes"):
		p.overBytes = true
		fallthrough
	case status == expired:
		unsent, _ := strconv.Atoi(h.Get("Nats-Pending-Messages"))
		p.owed -= cmp.Or(unsent, p.owed)
	case status == noResponders:
		p.owed, p.err = 0, nats.ErrNoResponders
	default:
		p.owed, p.err = 0, fmt.Errorf("JetStream answered %s %s", status, text)
	}
}
