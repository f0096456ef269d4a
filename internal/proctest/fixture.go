package proctest

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
)

var writeFixtures = flag.Bool("write-fixtures", false, "write the archives of stored objects in testdata anew")

// Fixture unpacks a zip archive of stored objects, and returns the directory.
// With -write-fixtures it first makes the archive from the plain files that
// build leaves in an empty directory.
func Fixture(t testing.TB, archive string, build func(dir string)) (dir string) {
	t.Helper()
	if *writeFixtures {
		source := t.TempDir()
		build(source)
		pack(t, archive, source)
	}
	r, err := zip.OpenReader(archive)
	require.NoError(t, err)
	defer r.Close()
	dir = t.TempDir()
	require.NoError(t, os.CopyFS(dir, r))
	return dir
}

func pack(t testing.TB, archive, dir string) {
	files, err := filepath.Glob(filepath.Join(dir, "*", "*"))
	require.NoError(t, err)
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	for _, path := range files {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.True(t, info.Mode().IsRegular(), "%s cannot be stored", path)
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		entry, err := w.Create(path[len(dir)+1:])
		require.NoError(t, err)
		_, err = entry.Write(content)
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	require.NoError(t, os.MkdirAll(filepath.Dir(archive), 0o755))
	require.NoError(t, os.WriteFile(archive, packed.Bytes(), 0o644))
}

// Overwrite changes bytes of a file in place.
func Overwrite(t testing.TB, path string, offset int64, p []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	defer f.Close()
	_, err = f.WriteAt(p, offset)
	require.NoError(t, err)
}

// MakeNewer marks the named object in dir as having the next format version.
func MakeNewer(t testing.TB, dir, name string) {
	t.Helper()
	const afterMagic = 8
	Overwrite(t, filepath.Join(dir, name, names.ControlFile), afterMagic, binary.LittleEndian.AppendUint32(nil, block.Version+1))
}
