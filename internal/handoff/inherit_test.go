package handoff

import (
	"errors"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

var descriptions = map[string]error{
	`{"Version":1}`: nil,
	`{"Version":1,"Parent":[{"FD":3,"Dev":1,"Ino":2}],"Items":{"k":{"Kind":"link","Files":[{"FD":4},{"FD":5}],"Note":"e30="}}}`: nil,

	``:                                   errs.Corrupt,
	`{"Version":1`:                       errs.Corrupt,
	`{"Version":1,"Items":7}`:            errs.Corrupt,
	`{"Version":1,"Parent":[{"FD":1}]}`:  errs.Corrupt,
	`{"Version":1,"Parent":[{"FD":-1}]}`: errs.Corrupt,
	`{"Version":1,"Parent":[{"FD":4294967297}]}`:                           errs.Corrupt, // 1, to the kernel
	`{"Version":1,"Parent":[{"FD":3}],"Items":{"k":{"Files":[{"FD":3}]}}}`: errs.Corrupt,

	`{"Version":2}`: errs.Version,
	`{"Version":2,"Items":["laid out in a new way"]}`: errs.Version,
}

func TestParse(t *testing.T) {
	for text, want := range descriptions {
		_, err := parse(text)
		assert.ErrorIs(t, err, want, text)
	}
}

// FuzzParse requires that a description never hands out a standard stream, or
// one descriptor twice.
func FuzzParse(f *testing.F) {
	for text := range descriptions {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, err := parse(text)
		if err != nil {
			require.True(t, errors.Is(err, errs.Corrupt) || errors.Is(err, errs.Version), err)
			require.Empty(t, d.descriptors())
			return
		}
		taken := map[int32]bool{0: true, 1: true, 2: true}
		for _, file := range d.descriptors() {
			require.False(t, file.FD < 0 || taken[int32(file.FD)], "descriptor %d", file.FD)
			taken[int32(file.FD)] = true
		}
	})
}

func TestTakeChecksThatTheDescriptorsAreThoseThatWerePassed(t *testing.T) {
	r, w, err := sys.Pipe()
	require.NoError(t, err)
	defer sys.Close(r, w)
	info, err := r.Stat()
	require.NoError(t, err)
	inherited.Items = map[string]item{
		"good":   {"link", []descriptor{{r, info.Inode}}, []byte("note")},
		"reused": {"link", []descriptor{{w, sys.Inode{Dev: info.Dev, Ino: info.Ino + 1}}}, nil},
	}
	defer func() { inherited.Items = nil }()

	_, _, err = Take("reused", "link")
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = w.Stat()
	require.NoError(t, err, "what is not ours stays open")
	_, _, err = Take("good", "mutex")
	require.ErrorIs(t, err, errs.Mismatch)
	files, note, err := Take("good", "link")
	require.NoError(t, err)
	require.Equal(t, []sys.FD{r}, files)
	require.Equal(t, "note", string(note))
	_, _, err = Take("good", "link")
	require.ErrorIs(t, err, fs.ErrNotExist)
}
