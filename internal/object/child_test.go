package object

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
)

// The parent's copies are the last to close, as if its child had run to its end first.
func TestParentClearsUpAfterAChildThatEndedDuringStart(t *testing.T) {
	for _, right := range []Right{Use, CoOwn, Succeed} {
		dir := t.TempDir()
		bell, err := Join(dir, names.Private)
		require.NoError(t, err)
		h, err := Create(bell, "box", block.Settings{Kind: block.Mailbox, Flags: block.Owned, Perm: names.Private}, nil)
		require.NoError(t, err)
		bell.Leave()
		parcel, err := h.Packer(right)(handoff.Launch{})
		require.NoError(t, err)
		sys.Close(parcel.Files...)
		parcel.Done(true)
		require.Equal(t, right == Succeed, h.Gone())

		h.Close()
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Empty(t, left)
	}
}
