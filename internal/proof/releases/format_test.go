package releases

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestFirstReleaseRefusesFormat2AndLeavesItUnharmed(t *testing.T) {
	t.Parallel()
	s := &scene{t: t, a: release{"first", firstAgent(t)}, dir: t.TempDir(), form: "bytes"}
	dir := filepath.Join(s.dir, "objects")
	m := proctest.Must(mailbox.Create[string]("q", 3, mailbox.Dir(dir), mailbox.Durable()))
	require.NoError(t, m.Send(t.Context(), "kept"))
	require.NoError(t, m.Close())
	read := func() [2][]byte {
		object := os.DirFS(filepath.Join(dir, "q"))
		return [2][]byte{proctest.Must(fs.ReadFile(object, "control")), proctest.Must(fs.ReadFile(object, "data"))}
	}
	before := read()

	s.start(s.a, "mailbox.Create other 1").kill() // so that the next one sweeps the directory
	first := s.start(s.a)
	for _, command := range []string{"mailbox.Open q", "mailbox.Create q 3 Persistent", "mailbox.Create q 3", "mailbox.Remove q", "sync.OpenMutex q"} {
		first.want(command, "ErrVersion")
	}
	require.NoDirExists(t, filepath.Join(dir, "other"))
	require.Equal(t, before, read())

	m = proctest.Must(mailbox.TryOpen[string]("q", mailbox.Dir(dir)))
	defer m.Close()
	require.Equal(t, "kept", proctest.Must(m.TryReceive()))
}
