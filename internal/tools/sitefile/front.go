package sitefile

import (
	"fmt"
	"strings"
)

// frontTemplate is the site file for an app of which nothing is known. Any cookie may be a login,
// so a request that has one passes untouched, unless the cookie is known to be somebody else's.
const frontTemplate = `{
  "site": %q,
  "keys": [%q],
  "consent": "ask",
  "waitMs": 3000,
  "routes": [
    {
      "match": %q,
      "pageMaxAge": 30,
      "staleIfError": 3600,
      "bypassCookies": ["*"],
      "ignoreCookies": [%s],
      "ignoreParams": [%s]
    }
  ]
}
`

// analyticsCookies are set by scripts in the page, or by a CDN, and are of no use to the app.
const analyticsCookies = `_ga _ga_* _gid _gat* _gac_* _gcl_* __utm* __gads __gpi __eoi _fbp _fbc _uetsid _uetvid _clck _clsk
	_pk_* mtm_* _hj* __hs* hubspotutk ajs_* amp_* AMP_* mp_*_mixpanel ph_*_posthog _ym_* _ttp _tt_* _pin_unauth _rdt_uuid
	_cb _cb_* _chartbeat* _parsely_* __qca AMCV_* AMCVS_* s_cc s_sq s_fid tk_ai tk_qs sbjs_* __cf_bm _cfuvid cf_clearance`

// campaignParameters say where a visitor came from. Some differ for every click.
const campaignParameters = `utm_* fbclid gclid gbraid wbraid dclid msclkid twclid ttclid igshid mc_cid mc_eid _ga _gl`

// Front returns the file for a node in front. It takes the site's canonical URL, which ends in a slash.
func Front(origin, publicKey string) []byte {
	_, name, _ := strings.Cut(strings.TrimSuffix(origin, "/"), "://")
	return fmt.Appendf(nil, frontTemplate, name, publicKey, origin+"*", quoteEach(analyticsCookies), quoteEach(campaignParameters))
}

func quoteEach(words string) string { return `"` + strings.Join(strings.Fields(words), `", "`) + `"` }
