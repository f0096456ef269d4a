package proctest

import (
	"os"
	"runtime"
	"testing"

	"github.com/pipepost/pipepost/internal/sys"
)

// Need takes the result of looking for a tool that the test cannot do without.
// If err is not nil, it skips the test and prints the remedy. In CI (CI=true) it
// fails the test instead, so that a green run has left nothing out.
func Need(t testing.TB, err error, remedy string) {
	t.Helper()
	switch {
	case err == nil:
	case os.Getenv("CI") == "true":
		t.Fatalf("%v: %s", err, remedy)
	default:
		t.Skipf("%v: %s", err, remedy)
	}
}

// SkipIfPortable leaves out a test that cannot hold on the portable back end, and says why.
func SkipIfPortable(t testing.TB, why string) {
	t.Helper()
	if sys.Portable {
		t.Skip("not on the portable back end: " + why)
	}
}

// NeedProc leaves out a test that itself looks into /proc, on a system that has none.
func NeedProc(t testing.TB) {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the test reads /proc")
	}
}
