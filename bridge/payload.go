package bridge

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/inspect"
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

// addRejects opens their mailbox each time, since a person may have removed it.
func (r *route) addRejects(rejects ...reject) error {
	name := r.name + rejectedSuffix
	create := func(durable bool) (*mailbox.Mailbox[reject], error) {
		kind := mailbox.Persistent()
		if durable {
			kind = mailbox.Durable()
		}
		return mailbox.Create[reject](name, mailbox.Unbounded, mailbox.Dir(r.Dir), kind, mailbox.MaxSize(largestMessage))
	}
	m, err := create(r.durable)
	if errors.Is(err, mailbox.ErrMismatch) { // it may be from when the bridged one was of the other kind
		m, err = create(!r.durable)
	}
	if err != nil {
		return err
	}
	defer m.Close()
	if _, err = m.SendBatch(context.Background(), rejects); err != nil || !r.durable || len(rejects) == 0 {
		return err
	}
	return inspect.Flush(r.Dir, name)
}

// prepareRejects is called once the bridged mailbox is open. So a bridge fails before it
// takes a message that it could not set aside.
func (r *route) prepareRejects() (err error) {
	if r.durable, err = inspect.IsDurable(r.Dir, r.name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return r.addRejects()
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
