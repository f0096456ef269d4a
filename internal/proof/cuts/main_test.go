//go:build linux

package cuts

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestMain(m *testing.M) { proctest.Main(m) }

func soak(t *testing.T) {
	t.Helper()
	if os.Getenv("PIPEPOST_SOAK") != "1" {
		t.Skip("set PIPEPOST_SOAK=1")
	}
}

// message returns the message with an id. Some fill more than a segment of the log.
func message(id int) []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(id))
	source := rand.NewChaCha8(seed)
	r := rand.New(source)
	m := make([]byte, 8+r.IntN([]int{30, 30, 700, 700, 700, 9000, 9000, 50_000}[r.IntN(8)]))
	_, _ = source.Read(m)
	copy(m, seed[:8])
	return m
}

// idOf says which message m is, or gives an error if it is none.
func idOf(m []byte) (int, error) {
	if len(m) >= 8 {
		if id := int(binary.LittleEndian.Uint64(m)); slices.Equal(m, message(id)) {
			return id, nil
		}
	}
	return 0, fmt.Errorf("%d bytes arrived that were never sent", len(m))
}

// drain receives all that a mailbox holds, and counts the losses that it reports.
func drain(t require.TestingT, m interface{ TryReceive() ([]byte, error) }) (ids []int, losses int) {
	for {
		v, err := m.TryReceive()
		switch {
		case errors.Is(err, mailbox.ErrEmpty) || errors.Is(err, io.EOF):
			return ids, losses
		case errors.Is(err, mailbox.ErrCorrupt):
			losses++
			require.Less(t, losses, 10_000, "the same loss is reported for ever")
		default:
			require.NoError(t, err)
			id, err := idOf(v)
			require.NoError(t, err)
			ids = append(ids, id)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }
