// Package audit has the checks that the storms and the walk of the kill points
// share.
package audit

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/mailbox"
)

const headerSize = 16

// Payload returns the message with this id, of at least 16 bytes. Its body
// depends on the id and the offset, so a torn message shows. It is made of
// look-alikes of the pipe lane's frames, so stale bytes that get parsed show too.
func Payload(id uint64, size int) []byte {
	const frameMarks = 0xa5<<56 | 0xa5
	size = max(size, headerSize)
	p := binary.LittleEndian.AppendUint64(make([]byte, 0, size+8), id)
	p = binary.LittleEndian.AppendUint64(p, uint64(size))
	for n := id * 0x9e3779b97f4a7c15 >> 32; len(p) < size; n++ {
		p = binary.LittleEndian.AppendUint64(p, frameMarks|(1<<29+n%(1<<28))<<24)
	}
	return p[:size]
}

// Identify returns the id of a payload, or an error unless it is whole.
func Identify(p []byte) (uint64, error) {
	if len(p) >= headerSize {
		if id := binary.LittleEndian.Uint64(p); bytes.Equal(p, Payload(id, len(p))) {
			return id, nil
		}
	}
	return 0, fmt.Errorf("torn message of %d bytes, beginning %x", len(p), p[:min(len(p), headerSize)])
}

// Capacity checks that an empty, idle mailbox takes exactly as many messages as
// it should, and gives them back in order.
func Capacity(m *mailbox.Mailbox[[]byte], capacity int, overwrites bool) error {
	fit := capacity
	if capacity == mailbox.Unbounded {
		fit = 3
	}
	// The first is large enough to make the spool grow, and so trim afterwards.
	for i, size := 0, 130_000; i < fit; i, size = i+1, 100 {
		if err := m.TrySend(Payload(uint64(i), size)); err != nil {
			return fmt.Errorf("place %d of %d: %w", i+1, capacity, err)
		}
	}
	if capacity != mailbox.Unbounded && !overwrites {
		if err := m.TrySend(nil); !errors.Is(err, mailbox.ErrFull) {
			return errors.Join(fmt.Errorf("a send past the capacity of %d did not find it full", capacity), err)
		}
	}
	for i := range uint64(fit) {
		p, err := m.TryReceive()
		if id, torn := Identify(p); err != nil || torn != nil || id != i {
			return errors.Join(fmt.Errorf("message %d came back as %d", i, id), err, torn)
		}
	}
	if _, err := m.TryReceive(); !errors.Is(err, mailbox.ErrEmpty) {
		return errors.Join(errors.New("the mailbox is not empty again"), err)
	}
	return nil
}

// Swept checks that a directory whose users have all ended is empty, once a
// newcomer has come and gone.
func Swept(dir string) error {
	bell, err := object.Join(dir, names.Private)
	if err != nil {
		return err
	}
	bell.Leave()
	left, err := os.ReadDir(dir)
	if len(left) > 0 {
		return fmt.Errorf("left in the directory: %v", left)
	}
	return err
}
