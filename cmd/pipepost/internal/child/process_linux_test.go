//go:build !portable

package child

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// A worker can die before it has told its guardian of the group.
func TestFamilyIsFoundByItsMarkFromItsFirstInstant(t *testing.T) {
	r := shellRunner(t, "exec env env sleep 600")
	for range 20 {
		f, s := newFamily(), proctest.Must(openStreams())
		pid := proctest.Must(r.start(Job{}, f, s))
		f.kill()
		_, alive := readProcess(pid)
		_ = syscall.Kill(pid, syscall.SIGKILL)
		proctest.Must(wait(pid, nil))
		s.close()
		require.False(t, alive)
	}
}
