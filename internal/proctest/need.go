package proctest

import (
	"os"
	"testing"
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
