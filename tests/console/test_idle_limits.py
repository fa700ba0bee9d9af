"""The delegation form says when a limit cannot apply."""

from playwright.async_api import expect

from perpro import Condition, FourEyes
from perpro._core.caveats import caveat_to_json
from tests.federation import listed

JUDGE = """async (cases) => {
    const { idleLimits } = await import("/console/limits.js");
    return cases.map(([actions, caveats]) => idleLimits({ subject: "clerk", actions, caveats }, "manager").join());
}"""


async def test_a_limit_that_an_action_need_not_meet_is_told_and_can_be_mended_in_the_form(live, visit):
    live.edit_trust({"engines": {"ruote": {"workflows": {"billing": {"actions": ["start", "create"]}}}}})
    manager = await visit("manager")
    page = manager.page
    await manager.delegate("clerk", ["“create”"], right="billing on ruote, which you own")
    await manager.add("Add a limit on a value", "amount", "100")

    await manager.press("Review")
    await expect(page.get_by_role("dialog")).to_contain_text("They can “create” without giving amount")
    await manager.press("Go back")
    await page.get_by_text("Require the limited values", exact=True).click()
    await page.get_by_role("group", name="When they must be given").get_by_label("“create”").check()
    await manager.press("Review")
    await expect(page.get_by_role("dialog")).to_contain_text("it must be given to “create”")
    await expect(page.get_by_role("dialog")).not_to_contain_text("without giving")
    await manager.press("Sign and send")
    await manager.is_told("in the inbox of clerk")

    (item,) = await listed(live.client("clerk").inbox())
    assert item.voucher.unverified.caveats[0]["required_for"] == ["create"]


async def test_the_form_doubts_idle_approvals_and_exceptions_and_no_sensible_ones(visit):
    low, high = (Condition("amount", at_most=bound) for bound in (100, 500))
    eur, usd = (Condition("currency", equals=code) for code in ("EUR", "USD"))
    cases = [
        (["start"], [high, eur, FourEyes(["start"], ["accountant"], unless=[low])], ""),
        (["complete"], [low, FourEyes(["start"], ["accountant"])], ""),
        (["start"], [FourEyes(["abort"], ["accountant"])], "They cannot cancel anyway"),
        (["start"], [FourEyes(["start"], ["clerk"])], "clerk cannot approve"),
        (["start"], [low, FourEyes(["start"], ["accountant"], unless=[high])], "nobody will be asked"),
        (["abort"], [FourEyes(["abort"], ["accountant"], unless=[low])], "always need approval"),
        (["start"], [FourEyes(["start"], ["accountant"], unless=[eur, usd])], "can never all hold"),
        (["start"], [eur, usd], "No value is within"),
    ]
    page = (await visit()).page

    said = await page.evaluate(JUDGE, [[actions, list(map(caveat_to_json, caveats))] for actions, caveats, _ in cases])

    for text, (*_, words) in zip(said, cases, strict=True):
        assert words in text if words else text == ""
