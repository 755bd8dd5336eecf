package check

import (
	"fmt"
	"strings"

	"github.com/crowdcache/crowdcache/internal/core/policy"
)

// advice says what to change, for a file that is not shared for some reason.
func advice(reason policy.Reason, f *file) string {
	switch reason {
	case failed:
		return f.err.Error()
	case opaqueMedia:
		return "give its video or audio element a crossorigin attribute"
	case policy.NoRoute:
		return `see that no route with "bypass" matches it`
	case policy.Method:
		return fmt.Sprintf(`if this %s changes nothing, list that in the route's "methods"`, f.method)
	case policy.Authorization:
		return "send no Authorization for it, unless it is personal"
	case policy.Private, policy.NoStore:
		return fmt.Sprintf("take %s out of its Cache-Control, unless it is personal", reason)
	case policy.SetCookie:
		return "have its origin set no cookie with it"
	case policy.NoLifetime:
		if f.header.Has("cache-control") || f.header.Has("expires") {
			return "have its origin send Cache-Control with a max-age above 0, and without no-cache"
		}
		return `have its origin send Cache-Control: max-age, or give the route a "maxAge"`
	case policy.Status, policy.OriginError:
		if f.status == 404 || f.status == 410 {
			return fmt.Sprintf("mend the link, which gets the status %d", f.status)
		}
		return fmt.Sprintf("find out why a request with no cookies, from the user agent \"crowdcache\", gets the status %d", f.status)
	case policy.Redirect:
		return "link to " + f.location() + " itself, as a redirect is left to the browser"
	case policy.WrongType:
		return "mend the link, as the origin answers it with a page"
	case policy.Vary:
		return fmt.Sprintf(`it varies on %s; have its origin drop that, or list it in the route's "headers" or "cookies"`,
			strings.Join(variesOn(f), ", "))
	case policy.CrossOrigin:
		return "have its origin admit this site, with Access-Control-Allow-Origin or Cross-Origin-Resource-Policy"
	case policy.TooLarge:
		return "have its origin answer ranges and send an ETag, so that it is shared in slices"
	case policy.Encoded:
		return "have its origin send a content coding only when that is asked for"
	case policy.Stream, policy.Strong:
		return "leave it, as browsers never share this kind"
	}
	return "see the table of reasons in docs/configuration.md"
}
