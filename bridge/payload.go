package bridge

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// largestMessage is the most that MaxSize allows.
const largestMessage = 1 << 30

// decode reads a payload from NATS. The msgpack package trusts its input, so the
// payload goes through a link, which does not.
func decode[T any](payload []byte) (v T, err error) {
	length := binary.BigEndian.AppendUint32(nil, uint32(len(payload)))
	f := frame{io.MultiReader(bytes.NewReader(length), bytes.NewReader(payload)), io.Discard}
	err = link.New(f, f, link.MaxSize(largestMessage)).Receive(context.Background(), &v)
	return v, err
}

// checkPayload says why a payload is not exactly one msgpack value.
func checkPayload(payload []byte) error {
	if _, err := decode[msgpack.RawMessage](payload); err != nil {
		return fmt.Errorf("not msgpack: %w", err)
	}
	return nil
}

// A frame is a stream in memory.
type frame struct {
	io.Reader
	io.Writer
}

func (frame) Close() error { return nil }

// SetReadDeadline spares the link a goroutine for each read. No read ever waits.
func (frame) SetReadDeadline(time.Time) error { return nil }

// A reject is a message that was set aside. Its fields are public, by way of the
// package's overview.
type reject struct {
	Subject string
	Reason  string
	Data    []byte
}

const rejectedSuffix = ".rejected"

// addRejects opens their mailbox each time, since a person may have removed it. A
// bridge calls it with none before it takes a message that could need it.
func (r *route) addRejects(rejects ...reject) error {
	m, err := mailbox.Create[reject](r.name+rejectedSuffix, mailbox.Unbounded,
		mailbox.Dir(r.Dir), mailbox.Persistent(), mailbox.MaxSize(largestMessage))
	if err != nil {
		return err
	}
	defer m.Close()
	_, err = m.SendBatch(context.Background(), rejects)
	return err
}

// setAside keeps a message that can never get across. Its error wraps nothing, or
// it could pass for one from the bridged mailbox.
func (r *route) setAside(payload []byte, reason error) error {
	if err := r.addRejects(reject{r.subject, reason.Error(), payload}); err != nil {
		return fmt.Errorf("cannot set a message aside (%s): %s", reason.Error(), err.Error())
	}
	r.Logger.Error("set a message aside", "in", r.name+rejectedSuffix, "bytes", len(payload), "reason", reason)
	return nil
}
