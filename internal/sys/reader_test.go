//go:build linux || darwin || freebsd

package sys_test

import (
	"io"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// hog has one processor and no timer. It reads bytes until a '!', and then never blocks. Only
// the runtime's monitor can let its other goroutine run.
var hog = proctest.NewRole("hog", func([]string) {
	runtime.GOMAXPROCS(1)
	proctest.Check(sys.FD(3).SetBlocking(false))
	r := sys.NewPipeReader(3, "bytes")
	proctest.Say("ready")
	for last := make([]byte, 1); r.Read(last) == 1 && last[0] != '!'; {
		proctest.Must(sys.FD(1).TryWrite([]byte("read\n")))
	}
	var other atomic.Bool
	go other.Store(true)
	for end := time.Now().Add(proctest.Patience); !other.Load() && time.Now().Before(end); {
		continue
	}
	proctest.Say(other.Load())
})

func TestReaderOfAPipeIsStillPreempted(t *testing.T) {
	for _, quickReads := range []int{0, 100} {
		r, w, err := os.Pipe()
		proctest.Check(err)
		cmd := hog.Command()
		cmd.ExtraFiles = []*os.File{r}
		child := proctest.Launch(t, cmd, nil).Expect("ready")
		for range quickReads {
			proctest.Must(io.WriteString(w, "."))
			child.Expect("read")
		}
		time.Sleep(time.Millisecond) // for the monitor to fall asleep, which nothing shows; the test passes without it
		proctest.Must(io.WriteString(w, "!"))
		child.Expect("true").Wait()
		_, _ = r.Close(), w.Close()
	}
}
