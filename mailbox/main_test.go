package mailbox_test

import (
	"flag"
	"testing"

	"github.com/pipepost/pipepost/internal/proctest"
)

func TestMain(m *testing.M) {
	// Most tests wait for children, so more of them can run than there are cores.
	// The command line is parsed later, and overrides this.
	testing.Init()
	proctest.Check(flag.Set("test.parallel", "8"))
	proctest.MainWithoutTimer(m)
}
