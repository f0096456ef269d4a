package mailbox_test

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// An image is the files of a persistent mailbox that nobody has open.
type image map[string][]byte

var imageFiles = []string{"control", "data"}

// imageName is the name under which an image is made and restored.
const imageName = "stored"

func readImage(t testing.TB, dir string) image {
	t.Helper()
	entries, err := os.ReadDir(filepath.Join(dir, imageName))
	require.NoError(t, err)
	im := image{}
	for _, e := range entries {
		im[e.Name()], err = os.ReadFile(filepath.Join(dir, imageName, e.Name()))
		require.NoError(t, err)
	}
	return im
}

// restore replaces whatever has the name in dir.
func (im image) restore(t testing.TB, dir string) {
	t.Helper()
	object := filepath.Join(dir, imageName)
	require.NoError(t, os.RemoveAll(object))
	require.NoError(t, os.Mkdir(object, 0o700))
	for file, content := range im {
		require.NoError(t, os.WriteFile(filepath.Join(object, file), content, 0o600))
	}
}

// with returns a copy in which one file has other content.
func (im image) with(file string, content []byte) image {
	changed := maps.Clone(im)
	changed[file] = content
	return changed
}

func (im image) flipped(file string, offset int, bits byte) image {
	content := bytes.Clone(im[file])
	content[offset] ^= bits
	return im.with(file, content)
}
