package sync

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/object"
)

// Invariants of a monitor's state:
//   - The data file has the committed copy, and room for the next that never
//     overlaps it. Only the holder of the guard writes.
//   - The count of commits selects one of two descriptions. Raising it is the
//     commit, and a death before that leaves the old state whole.

// A store is the body of a monitor's control block.
type store struct {
	commits atomic.Uint64
	copies  [2]stateCopy
}

type stateCopy struct {
	offset    int64
	size, sum uint32
}

var stateSignature = binary.LittleEndian.AppendUint32([]byte("pp-state"), stateVersion)

const (
	stateVersion = 1
	firstCopyAt  = 16
	maxState     = codec.DefaultMaxSize
)

// The commit's number is summed too, so that the older copy cannot pass for it.
func stateSum(commit uint64, packed []byte) uint32 {
	return block.Checksum(uint32(commit)^uint32(commit>>32), packed)
}

func storeOf(h *object.Handle) *store { return block.Body[store](h.Block) }

func formatStore(h *object.Handle, initial []byte) error {
	s := storeOf(h)
	s.copies[0].offset = firstCopyAt
	if err := cmp.Or(h.Data.WriteAt(stateSignature, 0), s.stage(h, initial, true)); err != nil {
		return err
	}
	s.commits.Add(1)
	return nil
}

// check needs no guard: a copy is not overwritten until after the next commit.
func (s *store) check(h *object.Handle) error {
	signature := make([]byte, len(stateSignature))
	if h.Data.ReadAt(signature, 0) != nil || !bytes.Equal(signature, stateSignature) {
		return errs.Because(ErrCorrupt, "data file has the wrong magic number or version")
	}
	commit := s.commits.Load()
	if _, err := s.read(h); err != nil && s.commits.Load() == commit {
		return err
	}
	return nil
}

func (s *store) read(h *object.Handle) ([]byte, error) {
	commit := s.commits.Load()
	c := s.copies[commit%2]
	if c.size > maxState+codec.MaxHeader || c.offset < firstCopyAt || c.offset > 4*maxState {
		return nil, errs.Because(ErrCorrupt, "the state is out of bounds")
	}
	packed := make([]byte, c.size)
	err := h.Data.ReadAt(packed, c.offset)
	if errors.Is(err, io.ErrUnexpectedEOF) || err == nil && stateSum(commit, packed) != c.sum {
		return nil, errs.Because(ErrCorrupt, "the state fails its checksum")
	}
	return packed, err
}

// stage prepares the next commit.
func (s *store) stage(h *object.Handle, packed []byte, changed bool) error {
	commit := s.commits.Load()
	current := s.copies[commit%2]
	next := stateCopy{current.offset, uint32(len(packed)), stateSum(commit+1, packed)}
	if changed {
		if next.offset = firstCopyAt; next.offset+int64(next.size) > current.offset {
			next.offset = current.offset + int64(current.size)
		}
		if err := h.Data.WriteAt(packed, next.offset); err != nil {
			return err
		}
	}
	s.copies[(commit+1)%2] = next
	fault.Point("monitor.staged")
	return nil
}
